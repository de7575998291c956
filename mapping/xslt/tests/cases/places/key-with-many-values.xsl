<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:key name="word" match="place" use="tag"/>
  <xsl:key name="word" match="route | @kind" use="'other'"/>
  <xsl:template match="/">
    <found other="{count(key('word', 'other'))}" none="{count(key('word', 'x'))}">
      <xsl:apply-templates select="//place/name"/>
    </found>
  </xsl:template>
  <xsl:template match="key('word', 'design')/name"><design><xsl:value-of select="."/></design></xsl:template>
  <xsl:template match="name"/>
</xsl:stylesheet>
