<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:key name="place" match="place" use="@id"/>
  <xsl:template match="/">
    <xsl:for-each select="//route">
      <leg from="{key('place', @from)/name}" to="{key('place', @to)/name}"/>
    </xsl:for-each>
    <ends><xsl:copy-of select="key('place', //route/@to)/name"/></ends>
  </xsl:template>
</xsl:stylesheet>
