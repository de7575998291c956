<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <sorted>
      <xsl:for-each select="//place">
        <xsl:sort select="name"/>
        <place id="{@id}" position="{position()}/{last()}"/>
      </xsl:for-each>
    </sorted>
  </xsl:template>
</xsl:stylesheet>
